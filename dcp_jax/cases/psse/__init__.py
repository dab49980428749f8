"""PSS/E RAW files. Only this package imports powerio."""
