"""The bottom layer, which knows nothing of models, resamplers or engines.

- Particles: `_weights`, `_states`, `_particle_sets`, `_lengths` and `_residuals`.
- What users pass in: `_data`, `_dates`, `_calendars`, `_checks` and `_domains`.
- What they get back: `_records`, `_errors`, `_progress`, and `_frames` for the place of a warning.
- The conditions under which a model runs: `_runtime`, `_seeds`, `_modes` and `_interrupts`.
- Autograd and torch's insides: `_derivatives`, `_graphs`, `_values`, `_torch_internals` and
  `_torch_parts`.
"""
