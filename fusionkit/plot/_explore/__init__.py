"""The interactive page: ``content`` says what it shows, and the script beside it draws that."""
