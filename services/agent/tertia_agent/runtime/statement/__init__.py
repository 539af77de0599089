"""A site's pay beside its own cost. It is loaded only with the site API."""
