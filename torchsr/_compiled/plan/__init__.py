"""Decides what runs at each step of a call, and traces the model where it must.

`_program` traces one step into a kernel with its constants, and `_vetting` checks that trace.
`_plan` picks a program for each step and each kind of gap, as tables that the time loop reads.
`_faults` names the cause of a failed run.
"""
