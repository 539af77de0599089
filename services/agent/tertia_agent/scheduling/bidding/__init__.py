"""A site's part in the bid book: what it can hold, and keeping that back."""
