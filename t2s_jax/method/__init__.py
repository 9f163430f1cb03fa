"""The method, as pure functions: nothing here touches a file, a clock or a signal."""
