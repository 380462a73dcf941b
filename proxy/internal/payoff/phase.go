package payoff

import "sync/atomic"

// enoughFills is the fewest fills from which to tell whether keys are being written.
const enoughFills = 12

// phase tells from the fate of entries whether keys are being written. Probes go on under any traffic,
// so it also sees the writes that do not pass through the proxy.
type phase struct {
	fills, outdated atomic.Int64 // since the last verdict

	judgedAt uint64 // in commands
	calm     bool
	// perCommand is how many entries were outdated for each command when writes were last heavy.
	// It is 0 once that phase is over.
	perCommand float64
}

// review takes the count of commands so far, and reports whether a phase of heavy writes has just ended.
// Fewer outdated entries alone could mean that the Judge has stopped filling, and a smaller share of
// the fills alone that it has started, so it takes both.
func (p *phase) review(commands uint64) bool {
	if p.fills.Load() < enoughFills || commands == p.judgedAt {
		return false
	}
	fills, outdated := p.fills.Swap(0), p.outdated.Swap(0)
	perCommand := float64(outdated) / float64(commands-p.judgedAt)
	p.judgedAt = commands
	switch {
	case outdated >= fills/2:
		p.calm, p.perCommand = false, perCommand
	case outdated*8 < fills:
		p.calm = true
		if perCommand < p.perCommand/8 {
			p.perCommand = 0
			return true
		}
	}
	return false
}
