"""Step 5, verify: every state is checked by code that shares no equation with the formulations."""
