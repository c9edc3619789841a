"""The systems that the papers compare themselves with: JDC, CNN-Raw and HS-Wp."""

from majl_plugins.plugins.hooks import offering

# JDC and CNN-Raw classify the pitch straight from the mixture, and share their loss.
majl_pitch_estimators = offering(__name__, cnn_raw="cnn_raw:CnnRaw", jdc="jdc:Jdc")
majl_objectives = offering(__name__, pitch_classes="class_loss:ClassLoss")
majl_networks = offering(__name__, hs_wp="hs_wp:HarmonicSeparator")
