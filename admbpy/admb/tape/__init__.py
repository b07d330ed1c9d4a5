"""Recording a template's arithmetic on the native tape."""
