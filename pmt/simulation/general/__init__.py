"""The kind of study whose design draws any object, and whose estimators return numbers."""
