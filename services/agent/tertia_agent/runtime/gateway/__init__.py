"""An agent towards its own site. It is loaded only where that is switched on."""
