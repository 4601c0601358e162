"""The methods. Each only chooses the injections and the source voltage; Stage 2 is the same for all."""
