"""The SVM, its search and its file format."""
