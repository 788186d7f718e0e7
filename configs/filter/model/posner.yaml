# Three channels: left target, right target and cue.
_target_: torchpc.models.Posner
gain: 2.0
compile: false
