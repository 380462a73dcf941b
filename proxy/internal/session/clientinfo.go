package session

import (
	"cmp"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// clientInfo is what other sessions may know of one, for CLIENT LIST and its kin, and how they reach it.
type clientInfo struct {
	born     clock.Time
	lastUsed atomic.Int64
	commands atomic.Int64 // a copy of session.commands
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
	queuedBytes          int
	tracking, monitoring bool
	switches             switches
}

// switches are the modes of a connection that only its flags show.
type switches struct{ broadcast, readOnly, noEvict, importSource bool }

// follow records a command that Redis has accepted.
func (w *switches) follow(spec *command.Spec, args [][]byte) {
	on := len(args) > 2 && resp.Is(args[2], "on")
	switch spec.Name {
	case "client|tracking":
		w.broadcast = on && slices.ContainsFunc(args, func(arg []byte) bool { return resp.Is(arg, "bcast") })
	case "readonly", "readwrite":
		w.readOnly = spec.Name == "readonly" && spec.Standalone
	case "client|no-evict":
		w.noEvict = on
	case "client|import-source":
		w.importSource = on
	}
}

// id returns the number by which clients know the session. Redis counts its own from 1 up.
func (s *session) id() int64 { return s.host.clients.firstID + int64(s.Number) }

func (s *session) noteUse(spec *command.Spec) {
	s.clientInfo.lastUsed.Store(int64(s.batch.Now()))
	s.clientInfo.commands.Store(s.commands)
	if s.clientInfo.lastSpec.Load() != spec {
		s.clientInfo.lastSpec.Store(spec)
	}
}

func (s *session) showState() {
	shown := shownState{
		profile: s.Settings.Profile, queued: -1, watched: len(s.watches), redirect: -1,
		tracking: s.tracking != nil, monitoring: s.monitoring != nil, switches: s.switches,
	}
	if s.tx != nil {
		shown.queued, shown.queuedBytes = len(s.tx.rewrites), s.tx.Size()
	} else if s.keeping() {
		shown.queued, shown.queuedBytes = s.kept.Reads, len(s.kept.Commands)
	}
	if shown.tracking {
		shown.redirect = s.redirect.shown
	}
	s.clientInfo.mu.Lock()
	defer s.clientInfo.mu.Unlock()
	s.clientInfo.shown = shown
}

// describe returns the fields of the session's line in CLIENT LIST. Any goroutine may call it.
func (s *session) describe() clientFields {
	s.clientInfo.mu.Lock()
	shown := s.clientInfo.shown
	s.clientInfo.mu.Unlock()
	channels, patterns, shardChannels := s.Dedicated.Subscriptions()
	seconds := func(since clock.Time) string { return strconv.Itoa(int((clock.Now() - since).Seconds())) }
	fields := clientFields{
		"id": strconv.FormatInt(s.id(), 10), "fd": strconv.Itoa(s.conn.FD()), "events": "r", "cmd": "NULL", "resp": "2",
		"addr": shownAddr(s.conn.RemoteAddr(), s.conn.LocalAddr()), "laddr": shownAddr(s.conn.LocalAddr(), s.conn.LocalAddr()),
		"name": shown.profile.Name, "user": shown.profile.Login.UserName(), "db": strconv.Itoa(shown.profile.DB),
		"age": seconds(s.clientInfo.born), "idle": seconds(max(s.clientInfo.born, clock.Time(s.clientInfo.lastUsed.Load()))),
		"sub": strconv.Itoa(channels), "psub": strconv.Itoa(patterns), "ssub": strconv.Itoa(shardChannels),
		"multi": strconv.Itoa(shown.queued), "watch": strconv.Itoa(shown.watched), "redir": strconv.FormatInt(shown.redirect, 10),
		"lib-name": shown.profile.LibName, "lib-ver": shown.profile.LibVersion,
	}
	usage := s.conn.Usage()
	for name, count := range map[string]int64{
		"tot-cmds": s.clientInfo.commands.Load(), "tot-net-in": usage.Received, "tot-net-out": usage.Sent,
		"qbuf": usage.Unparsed, "qbuf-free": usage.Room, "multi-mem": int64(shown.queuedBytes), "oll": usage.Chunks, "omem": usage.Held,
		"tot-mem": usage.Unparsed + usage.Room + usage.Held + int64(shown.queuedBytes),
	} {
		fields[name] = strconv.FormatInt(count, 10)
	}
	if usage.Queued > 0 {
		fields["events"] = "rw"
	}
	if shown.profile.Redirects {
		fields["capa"] = "r"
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
		shown.tracking, shown.switches.broadcast, s.conn.LocalAddr().Network() == "unix", shown.switches.readOnly,
		shown.switches.noEvict, shown.profile.NoTouch, shown.switches.importSource,
	} {
		if set {
			flags += "OPxbtBUreTI"[i : i+1]
		}
	}
	fields["flags"] = cmp.Or(flags, "N")
	return fields
}

// describeAsking returns the fields that are different while the session runs c.
func (s *session) describeAsking(c *command.Call) clientFields {
	argBytes := 0
	for _, arg := range c.Args {
		argBytes += len(arg)
	}
	return clientFields{
		"qbuf": strconv.Itoa(len(c.Raw) + len(s.guard.Unread())), "argv-mem": strconv.Itoa(argBytes),
		"tot-cmds": strconv.FormatInt(s.commands, 10), "cmd": c.Spec.Name,
	}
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
	if !s.clientInfo.hasTasks.Load() || s.tx != nil || s.keeping() {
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
