"""From UFL forms and boundary data to scalar factors times parameter-free terms."""
