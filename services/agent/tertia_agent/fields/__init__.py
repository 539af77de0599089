"""The kinds of value in a site's file: ranges, profiles, and times that repeat."""
