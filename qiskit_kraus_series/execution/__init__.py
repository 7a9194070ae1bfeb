"""Jobs on the wrapped primitive: submit, wait, retry and cancel."""
