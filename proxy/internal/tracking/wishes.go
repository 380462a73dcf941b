package tracking

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"
)

// grantWishes adds prefixes to the plan for the keys that were wished since the last review.
func (p *Prefixes) grantWishes(now, fullWorth time.Duration) {
	votes := p.vote(p.takeWishes(), now)
	byVotes := func(a, b string) int { return cmp.Or(votes[b]-votes[a], strings.Compare(a, b)) }
	for _, text := range slices.SortedFunc(maps.Keys(votes), byVotes) {
		if covering(p.planned, []byte(text)) != nil {
			continue
		}
		// Redis refuses prefixes that overlap.
		p.planned = slices.DeleteFunc(p.planned, func(old *prefix) bool { return strings.HasPrefix(old.text, text) })
		if len(p.planned) == maxPrefixes {
			p.planned = slices.DeleteFunc(p.planned, func(old *prefix) bool { return now-old.lastHit > longestPause })
		}
		if len(p.planned) < maxPrefixes {
			p.planned = append(p.planned, &prefix{text: text, promise: time.Duration(votes[text]) * fullWorth, added: now, lastHit: now})
		}
	}
}

// takeWishes returns the wished keys that the plan does not cover.
func (p *Prefixes) takeWishes() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	var keys []string
	for _, key := range p.wishes[:min(p.wished, maxWishes)] {
		if covering(p.planned, key) == nil {
			keys = append(keys, string(key))
		}
	}
	p.wished = 0
	return keys
}

// vote returns the prefixes to try, and how many of the keys each would cover. Each key votes for its
// widest prefix that is not banned. If that makes too many, the empty prefix is tried. If that cannot
// pay either, a prefix with few keys and few votes is not worth a place, and its keys vote for their first bytes.
func (p *Prefixes) vote(keys []string, now time.Duration) map[string]int {
	votes, voters := map[string]int{}, map[string][]string{}
	for _, key := range keys {
		for text := range prefixesOf(key) {
			if !p.bans.has(text, now) {
				votes[text]++
				voters[text] = append(voters[text], key)
				break
			}
		}
	}
	if len(votes) == 0 || len(p.planned)+len(votes) <= fewPrefixes {
		return votes
	}
	if !p.bans.recentUnder("", now) {
		return map[string]int{"": len(keys)}
	}
	for text, under := range voters {
		count := len(under)
		slices.Sort(under)
		if len(slices.Compact(under)) > max(1, len(voters)/40) || count > max(1, len(keys)/8) {
			continue
		}
		start, ok := p.startOf(under[0], now)
		if ok {
			votes[start] += count
		}
		if ok || !isNamespace(text, under[0]) {
			votes[text] -= count
		}
	}
	maps.DeleteFunc(votes, func(_ string, count int) bool { return count == 0 })
	return votes
}

// startOf returns the first byte of key or the first two, unless that would cover a prefix that has failed.
// Names that are random from their start, such as UUIDs, have nothing else in common.
func (p *Prefixes) startOf(key string, now time.Duration) (string, bool) {
	for length := 1; length <= min(2, len(key)); length++ {
		if !p.bans.recentUnder(key[:length], now) {
			return key[:length], true
		}
	}
	return "", false
}

// isNamespace reports whether text is the widest prefix of key, and not all of it.
func isNamespace(text, key string) bool {
	for widest := range prefixesOf(key) {
		return text == widest && text != key
	}
	return false
}

// prefixesOf yields ever longer prefixes of key: up to each separator, up to its first digit, and all of it.
func prefixesOf(key string) iter.Seq[string] {
	return func(yield func(string) bool) {
		firstDigit := strings.IndexAny(key, "0123456789")
		for i := 1; i < len(key); i++ {
			if (i == firstDigit || strings.IndexByte(":/.|_", key[i-1]) >= 0) && !yield(key[:i]) {
				return
			}
		}
		yield(key)
	}
}
