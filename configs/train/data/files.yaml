# The user's own files, read as the chosen model needs them: see ../files/.
defaults:
  - /files@_here_: ${model}
