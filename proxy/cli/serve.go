package cli

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/nearcache/nearcache/proxy"
	"github.com/nearcache/nearcache/proxy/cli/internal/embedded"
	"github.com/nearcache/nearcache/proxy/cli/internal/heap"
	"github.com/nearcache/nearcache/proxy/cli/internal/upgrade"
	"github.com/nearcache/nearcache/proxy/internal/memory"
	"github.com/nearcache/nearcache/proxy/internal/process"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/value"
)

// An instance is a proxy with what its process holds for it. This file starts it, and life.go runs it.
type instance struct {
	*setup
	inForce  *settings.Live
	lastRead *settings.Snapshot // at the start, or at the last SIGHUP

	upgrader *upgrade.Upgrader
	signals  signals
	stopping bool // a signal has said so

	log       *slog.Logger
	logOutput *logOutput
	files     []reloader
	pid       pidFile

	server   *proxy.Server
	handover process.Server
}

// serve runs the proxy until it is stopped or upgraded.
func serve(s *setup, upgrader *upgrade.Upgrader, parent *os.File) error {
	in := &instance{setup: s, lastRead: &s.Snapshot, upgrader: upgrader, signals: catchSignals()}
	if err := in.prepare(); err != nil {
		return usageError{err}
	}
	if s.Debug {
		runtime.SetMutexProfileFraction(1)
	}
	isFirst := upgrader.Predecessor() == 0

	defer in.pid.close()
	defer upgrader.Close()
	if s.PIDFile != "" {
		if err := in.pid.lock(s.PIDFile, upgrader); err != nil {
			return fmt.Errorf("--pid %q: %w", s.PIDFile, err)
		}
	}
	if isFirst { // a successor leaves the file alone until it is sure to serve
		if err := in.pid.claim(); err != nil {
			return err
		}
	}
	if s.Embedded {
		redis, err := embedded.Start(s.proxy.RedisPassword, in.log)
		if err != nil {
			return fmt.Errorf("--embedded: %w", err)
		}
		defer redis.Close()
		s.proxy.RedisAddr = redis.Socket()
		in.log.Warn("the embedded Redis keeps nothing on disk: its data is lost when nearcache stops", "socket", redis.Socket())
	}

	if err := in.start(); err != nil {
		return err
	}
	// From here on there are clients, so the process goes on whatever fails.
	if err := errors.Join(in.pid.claim(), upgrader.Ready()); err != nil {
		in.log.Warn("serving, but could not say so", "error", err)
	}
	in.logReady(in.log)
	if parent != nil {
		in.logReady(slog.New(slog.NewTextHandler(parent, nil)))
		releaseParent(parent)
	}
	if isFirst {
		notifySystemd("READY=1", in.log)
	}
	in.live()
	return nil
}

// prepare opens the log, and completes the proxy's settings from files and from the machine.
func (in *instance) prepare() (err error) {
	c := &in.proxy
	in.inForce = settings.NewLive(in.shown())
	in.log, in.logOutput, err = openLog(in.LogFile, in.inForce)
	if err != nil {
		return fmt.Errorf("%s: %w; name a file in a folder that you can write to", in.sources["log-file"].name, err)
	}
	slog.SetDefault(in.log)
	c.Logger = in.log
	c.Process = &process.Hooks{
		Settings:  in.inForce,
		Listen:    in.listen,
		Successor: in.upgrader.Predecessor() != 0,
		Attach:    func(server process.Server) { in.handover = server },
	}
	in.files, err = in.loadFiles(c.Process, in.log)
	if err := errors.Join(err, in.checkLoop(), in.inheritOverrides()); err != nil {
		return err
	}
	container := memory.ContainerLimit()
	in.planMemory(container)
	in.paceHeap(in.inForce.Load().MaxMemory, container)
	in.inForce.Follow(func(old, now *settings.Snapshot) {
		if now.MaxMemory != old.MaxMemory {
			in.paceHeap(now.MaxMemory, container)
		}
	})
	for _, warning := range in.warnings {
		in.log.Warn(warning)
	}
	return nil
}

// shown returns the settings with the address of Redis as it was put together.
func (s *setup) shown() settings.Snapshot {
	shown := s.Snapshot
	shown.Redis = nil
	for _, addr := range append(slices.Clone(s.proxy.RedisSeeds), s.proxy.RedisAddr) {
		if redis, err := value.RedisURL(addr); err == nil && s.dialsRedisAddr() {
			redis.TLS = s.proxy.RedisTLS != nil
			shown.Redis = append(shown.Redis, redis)
		}
	}
	return shown
}

// planMemory settles the bound for clients.
func (s *setup) planMemory(container int64) {
	if c := &s.proxy; c.MaxMemoryClients == 0 {
		c.MaxMemoryClients = memory.ForClients(s.MaxMemory, c.ClientBufferLimit, container)
	}
}

// wholeProcess returns the memory that the process should stay within.
func (s *setup) wholeProcess(maxMemory, container int64, log *slog.Logger) int64 {
	whole := memory.Process(maxMemory, s.proxy.MaxMemoryClients)
	if whole > container {
		log.Warn(fmt.Sprintf("the process can take %d MB, but its container allows %d MB; "+
			"lower --max-memory or --max-memory-clients, or raise the limit", whole>>20, container>>20))
	}
	return min(whole, container)
}

func (in *instance) paceHeap(maxMemory, container int64) {
	heap.Pace(maxMemory, in.wholeProcess(maxMemory, container, in.log))
}

func (in *instance) start() (err error) {
	in.server, err = proxy.Start(in.proxy)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w; the port or socket is taken: stop what has it, or choose another with --port, --http-port or --unix-socket", err)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("%w; give --bind an address of this machine, or 0.0.0.0 for all", err)
	}
	return err
}

func (in *instance) listen(network, addr string) (net.Listener, error) {
	return in.upgrader.Listen(network, addr, in.bindSocket)
}

func (in *instance) bindSocket(network, addr string) (net.Listener, error) {
	l, err := net.Listen(network, addr)
	isFile := network == "unix" && !strings.HasPrefix(addr, "@")
	if err != nil || !isFile || in.UnixSocketPerm == 0 {
		return l, err
	}
	if err := os.Chmod(addr, in.UnixSocketPerm); err != nil {
		l.Close()
		return nil, fmt.Errorf("--unix-socket-perm: %w", err)
	}
	return l, nil
}

func (in *instance) logReady(log *slog.Logger) {
	attrs := []slog.Attr{slog.String("addr", in.server.Addr().String())}
	if addr := in.server.HTTPAddr(); addr != nil {
		attrs = append(attrs, slog.String("http", addr.String()))
	}
	attrs = append(attrs, slog.Int("pid", os.Getpid()), slog.String("version", in.proxy.Version))
	settings.Announce(log, "ready", attrs...)
}
