"""The set-up that van Oest's model and Chintagunta's need beside their equations."""
