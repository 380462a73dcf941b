package session

import (
	"cmp"
	"net"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
)

// clientInfo is what other sessions may know of one, for CLIENT LIST and its kin, and how they reach it.
type clientInfo struct {
	born     clock.Time
	lastUsed atomic.Int64
	lastSpec atomic.Pointer[command.Spec]
	blocked  atomic.Bool
	killed   atomic.Bool
	hasTasks atomic.Bool

	mu    sync.Mutex // guards the fields below
	shown shownState
	tasks []func()
}

// shownState is a copy of a session's state, made when that changes.
type shownState struct {
	profile              backend.Profile
	queued, watched      int // queued is -1 outside a transaction
	redirect             int64
	tracking, monitoring bool
}

// id returns the number by which clients know the session. Redis counts its own from 1 up.
func (s *session) id() int64 { return s.host.clients.firstID + int64(s.Number) }

func (s *session) noteUse(spec *command.Spec) {
	s.clientInfo.lastUsed.Store(int64(s.batch.Now()))
	if s.clientInfo.lastSpec.Load() != spec {
		s.clientInfo.lastSpec.Store(spec)
	}
}

func (s *session) showState() {
	shown := shownState{
		profile: s.Settings.Profile, queued: -1, watched: len(s.watches), redirect: -1,
		tracking: s.tracking != nil, monitoring: s.monitoring != nil,
	}
	if s.tx != nil {
		shown.queued = len(s.tx.rewrites)
	}
	if shown.tracking {
		shown.redirect = s.redirect.shown
	}
	s.clientInfo.mu.Lock()
	defer s.clientInfo.mu.Unlock()
	s.clientInfo.shown = shown
}

// describe returns the fields of the session's line in CLIENT LIST. Any goroutine may call it.
func (s *session) describe() map[string]string {
	s.clientInfo.mu.Lock()
	shown := s.clientInfo.shown
	s.clientInfo.mu.Unlock()
	channels, patterns, shardChannels := s.Dedicated.Subscriptions()
	seconds := func(since clock.Time) string { return strconv.Itoa(int((clock.Now() - since).Seconds())) }
	fields := map[string]string{
		"id": strconv.FormatInt(s.id(), 10), "fd": "-1", "events": "r", "cmd": "NULL", "resp": "2",
		"addr": shownAddr(s.conn.RemoteAddr(), s.conn.LocalAddr()), "laddr": shownAddr(s.conn.LocalAddr(), s.conn.LocalAddr()),
		"name": shown.profile.Name, "user": shown.profile.Login.UserName(), "db": strconv.Itoa(shown.profile.DB),
		"age": seconds(s.clientInfo.born), "idle": seconds(max(s.clientInfo.born, clock.Time(s.clientInfo.lastUsed.Load()))),
		"sub": strconv.Itoa(channels), "psub": strconv.Itoa(patterns), "ssub": strconv.Itoa(shardChannels),
		"multi": strconv.Itoa(shown.queued), "watch": strconv.Itoa(shown.watched), "redir": strconv.FormatInt(shown.redirect, 10),
		"lib-name": shown.profile.LibName, "lib-ver": shown.profile.LibVersion,
	}
	if spec := s.clientInfo.lastSpec.Load(); spec != nil && spec.Name != "" {
		fields["cmd"] = spec.Name
	}
	if shown.profile.RESP3 {
		fields["resp"] = "3"
	}
	flags := ""
	for i, set := range []bool{
		shown.monitoring, channels+patterns+shardChannels > 0, shown.queued >= 0, s.clientInfo.blocked.Load(),
		shown.tracking, s.conn.LocalAddr().Network() == "unix", shown.profile.NoTouch,
	} {
		if set {
			flags += "OPxbtUT"[i : i+1]
		}
	}
	fields["flags"] = cmp.Or(flags, "N")
	return fields
}

func shownAddr(addr, local net.Addr) string {
	if local.Network() == "unix" {
		return local.String() + ":0"
	}
	return addr.String()
}

// later has the session run a task on its own goroutine, between two commands and outside any transaction.
func (s *session) later(task func()) {
	s.clientInfo.mu.Lock()
	s.clientInfo.tasks = append(s.clientInfo.tasks, task)
	s.clientInfo.mu.Unlock()
	s.clientInfo.hasTasks.Store(true)
	s.conn.Wake()
}

func (s *session) runTasks() {
	if !s.clientInfo.hasTasks.Load() || s.tx != nil {
		return
	}
	s.clientInfo.hasTasks.Store(false)
	s.clientInfo.mu.Lock()
	tasks := s.clientInfo.tasks
	s.clientInfo.tasks = nil
	s.clientInfo.mu.Unlock()
	for _, task := range tasks {
		task()
	}
}
