// Package clock is the one monotonic time line on which entries, fills and fences are compared.
package clock

import "time"

// Time is the time since the process started. It is always above 0.
type Time = time.Duration

var start = time.Now().Add(-time.Second)

// Now returns the current Time.
func Now() Time { return time.Since(start) }
