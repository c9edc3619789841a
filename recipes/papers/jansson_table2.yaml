# Table II of Jansson et al. 2019: six topologies, scored on all of iKala. README.md has the command.
split: test
seeds: [1]
# As in the paper, the salience comes from a teacher that hears the clean vocals.
shared: {dataset: musdb18, objective_args: {teacher: shipped}}
arms:
  pitch_only: {topology: pitch_only}
  shared_encoder: {topology: shared_encoder}
  cross_stitch: {topology: cross_stitch}
  source_pitch: {topology: source_pitch}
  pitch_source: {topology: pitch_source}
  spsp: {topology: spsp}
also_score: [ikala/all]
scores: [sdr, oa, rpa]
