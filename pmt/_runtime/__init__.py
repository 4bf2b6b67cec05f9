"""What commands need of the machine: files, processes, and a record of the software."""
