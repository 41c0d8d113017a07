"""What every part needs: pytrees, checks, optional imports, threads, memory and files."""
