"""The partition, its interface and interior dofs, and each subdomain's terms and solver."""
