"""Settlement from the meters: what each activation earned, and what each site is paid.

Times here are minutes since 1970, as in `delivery`. Money is added up in whole cents.
"""
