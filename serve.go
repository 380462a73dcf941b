package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/nearcache/nearcache/internal/embedded"
	"github.com/nearcache/nearcache/internal/heap"
	"github.com/nearcache/nearcache/proxy"
)

// serve runs the proxy until a signal comes.
func serve(s *settings, parent *os.File) error {
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	// Otherwise the end of whatever reads our log would be our end too.
	signal.Ignore(syscall.SIGPIPE)

	log, err := openLog(s)
	if err != nil {
		return usageError{err}
	}
	slog.SetDefault(log)
	s.proxy.Logger, s.proxy.Version = log, buildVersion()
	if err := errors.Join(s.loadFiles(log), s.checkLoop()); err != nil {
		return usageError{err}
	}
	for _, warning := range s.warnings {
		log.Warn(warning)
	}

	if s.pidFile != "" {
		pid, err := lockPidFile(s.pidFile)
		if err != nil {
			return fmt.Errorf("--pid %q: %w", s.pidFile, err)
		}
		defer pid.remove()
	}
	if s.embedded {
		redis, err := embedded.Start(s.proxy.RedisPassword, log)
		if err != nil {
			return fmt.Errorf("--embedded: %w", err)
		}
		defer redis.Close()
		s.proxy.RedisAddr = redis.Socket()
		log.Warn("the embedded Redis keeps nothing on disk: its data is lost when nearcache stops", "socket", redis.Socket())
	}

	heap.Pace(s.proxy.MaxMemory)
	server, err := proxy.Start(s.proxy)
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("%w; the port or socket is taken: stop what has it, or choose another with --port, --http-port or --unix-socket", err)
	} else if errors.Is(err, syscall.EADDRNOTAVAIL) {
		return fmt.Errorf("%w; give --bind an address of this machine, or 0.0.0.0 for all", err)
	} else if err != nil {
		return err
	}
	logReady(log, server)
	if parent != nil {
		logReady(slog.New(slog.NewTextHandler(parent, nil)), server)
		releaseParent(parent)
	}

	log.Info("shutting down", "signal", (<-signals).String())
	drain(server, s.shutdownTimeout, signals, log)
	return nil
}

// openLog leaves the file open for the life of the process.
func openLog(s *settings) (*slog.Logger, error) {
	out := os.Stderr
	if s.logFile != "" {
		var err error
		if out, err = os.OpenFile(s.logFile, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640); err != nil {
			return nil, fmt.Errorf("%s: %w; name a file in a folder that you can write to", s.sources["log-file"].name, err)
		}
		// A daemon's standard error leads nowhere.
		if err := debug.SetCrashOutput(out, debug.CrashOptions{}); err != nil {
			return nil, err
		}
	}
	level := slog.LevelInfo
	if s.proxy.Debug {
		level = slog.LevelDebug
	}
	return slog.New(slog.NewTextHandler(out, &slog.HandlerOptions{Level: level})), nil
}

func logReady(log *slog.Logger, server *proxy.Server) {
	attrs := []slog.Attr{slog.String("addr", server.Addr().String())}
	if addr := server.HTTPAddr(); addr != nil {
		attrs = append(attrs, slog.String("http", addr.String()))
	}
	attrs = append(attrs, slog.Int("pid", os.Getpid()), slog.String("version", buildVersion()))
	log.LogAttrs(context.Background(), slog.LevelInfo, "ready", attrs...)
}

// drain lets the server finish what it has received. A second signal ends the process at once.
func drain(server *proxy.Server, timeout time.Duration, signals <-chan os.Signal, log *slog.Logger) {
	// The timeout is for the whole exit, so some is kept for cutting clients off and cleaning up.
	ctx, cancel := context.WithTimeout(context.Background(), timeout-min(timeout/5, 500*time.Millisecond))
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- server.Shutdown(ctx) }()
	select {
	case err := <-done:
		if errors.Is(err, context.DeadlineExceeded) {
			log.Warn("cut off the clients that had not finished within --shutdown-timeout")
		} else if err != nil {
			log.Warn("the shutdown was not clean", "error", err)
		}
	case <-signals:
		log.Warn("second signal: exiting at once")
		os.Exit(exitFailure)
	}
}
