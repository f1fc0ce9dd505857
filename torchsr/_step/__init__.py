"""Defines one time step for both engines: how a model is called, and its candidates weighed.

A "law" is a distribution, and a "candidate" a proposed state that may or may not survive
resampling. Start with `_propagation`.

- What engines are asked and answer: `_task`, `_single_step` and `_endings`.
- Calling the model: `_laws`, `_prior`, `_streams`, `_singular` and `_oversight`.
- What the model may call: `_context`, `_simulators`, `_repetition`, `_headings` and `_generators`.
- Checks: `_shapes`, `_inspection` and `_faults`.
- Gaussians as a mean and a factor, for proposals and twists: `_noise`.
- Other uses of a step: `_simulation`, `_backward_weights`, `_look_ahead` and `_twisting`.
"""
