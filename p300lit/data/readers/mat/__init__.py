"""`.mat` and `.npz` files, whose variables have no fixed layout."""
