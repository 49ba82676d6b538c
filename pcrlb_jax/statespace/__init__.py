"""What a model is, and the form in which the filters and the information read it.

A user writes a `Model`. `trace_model` turns it into a `TracedModel`, and `step_context` binds that
to one step of one record, as a `Transition` and a `Measurement`. Nothing here knows of filters.
"""
