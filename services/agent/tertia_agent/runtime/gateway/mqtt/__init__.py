"""A site's gateway over MQTT. It is imported only where that is switched on."""
