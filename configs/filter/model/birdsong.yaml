# Two channels: loudness and pitch. Add any option of GeneralizedFilter as +model.order=4.
_target_: torchpc.models.Birdsong
variant: song  # song, no_top_level, first_order, category or chirp
compile: false
