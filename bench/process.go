package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"time"

	"github.com/gomodule/redigo/redis"
)

const (
	loopback = "127.0.0.1"
	// patience is how long a server may keep the benchmark waiting before the workload fails.
	patience = time.Minute
)

// server is a process that the benchmark started, and that listens on loopback.
type server struct {
	addr     string
	httpAddr string     // nearcache's, if it is on
	admin    redis.Conn // for INFO; Redis and nearcache only
	pid      int
	stop     func() // may be called twice
}

// launch runs argv and returns once it accepts connections on addr. A nil env is this process's own.
func (l *lab) launch(ctx context.Context, name, addr string, argv, env []string) (*server, error) {
	log, err := os.CreateTemp(l.dir, name+"-*.log")
	if err != nil {
		return nil, err
	}
	defer log.Close()
	ctx, kill := context.WithCancel(ctx)
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.Env = log, log, env
	if err := cmd.Start(); err != nil {
		kill()
		return nil, fmt.Errorf("cannot start %s: %w", name, err)
	}
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait() // it ends by being killed, or its log says why
		kill()
		close(exited)
	}()
	s := &server{addr: addr, pid: cmd.Process.Pid, stop: func() { kill(); <-exited }}
	l.onClose(s.stop)

	err = waitFor(ctx, func() error {
		conn, err := dial(ctx, addr)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	if err != nil {
		output, _ := os.ReadFile(log.Name())
		return nil, fmt.Errorf("%s does not listen on %s; it wrote:\n%s", name, addr, output)
	}
	return s, nil
}

func (l *lab) connectAdmin(ctx context.Context, s *server) error {
	conn, err := redis.DialContext(ctx, "tcp", s.addr, redis.DialReadTimeout(patience))
	if err != nil {
		return err
	}
	s.admin = conn
	l.onClose(func() { _ = conn.Close() })
	return nil
}

func (s *server) info(section string) (fields, error) {
	text, err := redis.String(s.admin.Do("INFO", section))
	if err != nil {
		return nil, fmt.Errorf("INFO %s: %w", section, err)
	}
	return parseFields(text), nil
}

// count returns one number from a section of INFO.
func (s *server) count(section, name string) (float64, error) {
	f, err := s.info(section)
	if err != nil {
		return 0, err
	}
	return f.number(name)
}

// expect fails unless a number in a section of INFO is what the workload takes it to be.
func (s *server) expect(section, name string, want int) error {
	got, err := s.count(section, name)
	if err == nil && got != float64(want) {
		return fmt.Errorf("INFO %s has %s:%.0f where the workload needs %d", section, name, got, want)
	}
	return err
}

// writeFile puts a configuration or a script into a new file, and returns its path.
func (l *lab) writeFile(pattern, text string) (string, error) {
	file, err := os.CreateTemp(l.dir, pattern)
	if err != nil {
		return "", err
	}
	defer file.Close()
	_, err = file.WriteString(text)
	return file.Name(), err
}

func dial(ctx context.Context, addr string) (net.Conn, error) {
	return (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", addr)
}

func listen(ctx context.Context) (net.Listener, error) {
	return new(net.ListenConfig).Listen(ctx, "tcp", loopback+":0")
}

// freeAddrs returns two different addresses on which nothing listens; no server needs more.
func freeAddrs(ctx context.Context) (first, second string, err error) {
	a, err := listen(ctx)
	if err != nil {
		return "", "", err
	}
	defer a.Close()
	b, err := listen(ctx)
	if err != nil {
		return "", "", err
	}
	defer b.Close()
	return a.Addr().String(), b.Addr().String(), nil
}

func portOf(addr string) string { return addr[len(loopback+":"):] }
