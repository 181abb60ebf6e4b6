"""The built-in plugins. They use the public interface alone."""
