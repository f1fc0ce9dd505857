"""The inside of `KalmanFilter`.

`_reading` extracts each step's matrices from a model, once `_affinity` has proved it linear.
`_passes` runs the `_recursions` on them, from the start or from where `_resuming` says a result
ended.
"""
