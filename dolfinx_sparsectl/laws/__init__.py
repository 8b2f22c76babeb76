"""Control laws: from what is known of the loads to what the actuators do."""
