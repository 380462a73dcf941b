package dedicated

import "slices"

// isMonitorLine reports whether a frame begins with a time stamp.
func isMonitorLine(frame []byte) bool { return frame[0] == '+' && frame[1]-'0' < 10 }

// Show passes a line of the proxy's own making to a client that monitors. Any goroutine may call it. It
// never waits: a monitor that falls too far behind is dropped, so that it slows nobody.
func (s *Set) Show(line []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mode.Monitoring {
		s.deliver(line, nil)
		s.client.Limit(int(s.client.Usage().Queued))
	}
}

// dropUnwantedLines takes out of the held pushes the lines that came before the mode was known, and are
// hidden in it, and all that would follow the end of MONITOR. It needs mu.
func (s *Set) dropUnwantedLines() {
	q := &s.pushes
	q.held = slices.DeleteFunc(q.held, func(p push) bool {
		unwanted := isMonitorLine(p.frame) && (!s.mode.Monitoring || s.mode.Hides(p.frame))
		if unwanted {
			q.bytes -= len(p.frame)
		}
		return unwanted
	})
}
