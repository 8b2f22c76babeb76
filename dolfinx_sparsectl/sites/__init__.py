"""Where devices and sensors may go, and how they meet the state there."""
