package settings

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Live holds the Snapshot that is in force. It is safe for concurrent use.
type Live struct {
	current atomic.Pointer[Snapshot]
	changed atomic.Pointer[chan struct{}]

	mu        sync.Mutex // guards the fields below, and is held while a change is put in force
	followers []func(old, now *Snapshot)
	overrides []string // the names that Set has changed
	frozen    bool
}

// Pair is a setting's name and a value for it.
type Pair struct{ Name, Text string }

// NewLive puts s in force.
func NewLive(s Snapshot) *Live {
	l := new(Live)
	l.current.Store(&s)
	l.changed.Store(new(make(chan struct{})))
	return l
}

// Only returns a Live in which every other setting is zero, for a part of the proxy that runs alone.
func Only(c Changeable) *Live { return NewLive(Snapshot{Changeable: c}) }

// Load returns the snapshot in force, which must not be changed.
func (l *Live) Load() *Snapshot { return l.current.Load() }

// Changed returns a channel that is closed when another snapshot is in force.
func (l *Live) Changed() <-chan struct{} { return *l.changed.Load() }

// Level makes l a slog.Leveler.
func (l *Live) Level() slog.Level { return l.Load().LogLevel }

// Follow has apply called after each change of the snapshot. The change is in force once it has returned.
func (l *Live) Follow(apply func(old, now *Snapshot)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.followers = append(l.followers, apply)
}

// Get returns the settings for whose names wanted is true, and their values. One with two names goes by
// the first, unless only the other is wanted.
func (l *Live) Get(wanted func(name string) bool) (pairs []Pair) {
	for _, setting := range l.Load().All() {
		if i := slices.IndexFunc(setting.Names(), wanted); i >= 0 && !setting.Is(Action) {
			pairs = append(pairs, Pair{setting.Names()[i], setting.String()})
		}
	}
	return pairs
}

// Set changes all of the settings or none, and logs each change. A list is replaced by all the values that are given for it.
func (l *Live) Set(pairs []Pair, log *slog.Logger) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.frozen {
		return errors.New("this process is handing over to a new one; connect again, and repeat the command")
	}
	names, err := l.change(pairs, log)
	l.overrides = slices.Compact(slices.Sorted(slices.Values(append(l.overrides, names...))))
	return err
}

// Reload is Set for values that a new process would find by itself.
func (l *Live) Reload(pairs []Pair, log *slog.Logger) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	names, err := l.change(pairs, log)
	l.overrides = slices.DeleteFunc(l.overrides, func(name string) bool { return slices.Contains(names, name) })
	return err
}

// Freeze returns what Set has changed, for the process that takes over. Until Thaw, Set fails, since that
// process would not hear of it.
func (l *Live) Freeze() []Pair {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.frozen = true
	return l.Get(func(name string) bool { return slices.Contains(l.overrides, name) })
}

// Thaw ends a Freeze.
func (l *Live) Thaw() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.frozen = false
}

func (l *Live) change(pairs []Pair, log *slog.Logger) (names []string, err error) {
	old := l.Load()
	now := *old
	var doubts []string
	for _, pair := range pairs {
		setting := now.Find(pair.Name)
		switch {
		case setting == nil || setting.Is(Action):
			return nil, fmt.Errorf("%.64q: not a setting; %s", pair.Name, Suggest(pair.Name[:min(len(pair.Name), 64)], ""))
		case !setting.Is(Changes):
			return nil, fmt.Errorf("%s: needs a restart; change its flag, variable or line in --config, and restart", setting.Name)
		case !slices.Contains(names, setting.Name):
			names = append(names, setting.Name)
			setting.field.clear()
		}
		more, err := setting.Take(pair.Text, setting.Name)
		if err != nil {
			return nil, err
		}
		doubts = append(doubts, more...)
	}
	l.current.Store(&now)
	close(*l.changed.Swap(new(make(chan struct{}))))
	for _, apply := range l.followers {
		apply(old, &now)
	}
	for _, name := range names {
		if from, to := old.Find(name).String(), now.Find(name).String(); from != to {
			Announce(log, "changed a setting", slog.String("name", name), slog.String("from", from), slog.String("to", to))
		}
	}
	if doubts != nil {
		log.Warn(strings.Join(doubts, ". "))
	}
	return names, nil
}

// Announce logs what must be on record whatever the level.
func Announce(log *slog.Logger, message string, attrs ...slog.Attr) {
	record := slog.NewRecord(time.Now(), slog.LevelInfo, message, 0)
	record.AddAttrs(attrs...)
	_ = log.Handler().Handle(context.Background(), record) // as a Logger does
}
