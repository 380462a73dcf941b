package tracking

import (
	"strings"
	"time"
)

const (
	maxBans      = 1024
	firstBan     = 4 * time.Second
	longestBan   = time.Minute
	longestPause = 4 * time.Second
)

type ban struct{ until, length time.Duration }

// recent reports whether the ban is in force, or has not been over for long.
func (b ban) recent(now time.Duration) bool { return b.length > 0 && now < b.until+longestBan }

// bans remembers the prefixes that did not pay. A trial that fails drops the entries under all
// prefixes, so trials get rarer while they fail.
type bans struct {
	byText     map[string]ban
	pause      time.Duration // between a prefix that failed and the next try
	nextTrial  time.Duration
	mostWrites int64 // in one review, since the bans were last lifted
}

// add bans text. crowd says that other prefixes were in force, whose entries the next failure would drop again.
func (b *bans) add(text string, now time.Duration, crowd bool) {
	if b.byText == nil || len(b.byText) >= maxBans {
		b.byText = map[string]ban{}
	}
	length := firstBan
	if last := b.byText[text]; last.recent(now) {
		length = min(2*last.length, longestBan)
	}
	if crowd {
		length = max(length, longestBan/2)
	}
	b.byText[text] = ban{until: now + length, length: length}
	if now < b.nextTrial {
		return // it failed together with another
	}
	if now > b.nextTrial+2*longestPause {
		b.pause = 0
	}
	b.pause = min(max(2*b.pause, ReviewInterval), longestPause)
	b.nextTrial = now + b.pause
}

func (b *bans) has(text string, now time.Duration) bool { return now < b.byText[text].until }

// recentUnder reports whether text, or a prefix that it would cover, has failed lately.
func (b *bans) recentUnder(text string, now time.Duration) bool {
	for banned, ban := range b.byText {
		if ban.recent(now) && strings.HasPrefix(banned, text) {
			return true
		}
	}
	return false
}

// noteWrites lifts all bans when the writes that caused them have all but stopped.
func (b *bans) noteWrites(now time.Duration, writes int64) {
	if writes < b.mostWrites/8 {
		*b = bans{nextTrial: now}
	}
	if len(b.byText) > 0 {
		b.mostWrites = max(b.mostWrites, writes)
	}
}
