"""Files of any kind: text, tables, atomic writes, the record of what MAJL wrote, downloads."""
