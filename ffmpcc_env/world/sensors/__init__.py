"""The sensors: what each drone measures of its `own_state`, and which `obstacles` it detects."""
