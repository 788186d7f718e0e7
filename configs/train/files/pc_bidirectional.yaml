defaults:
  - images@_here_
