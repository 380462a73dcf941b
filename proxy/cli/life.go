package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/nearcache/nearcache/proxy/cli/internal/upgrade"
)

// signals has a channel for each meaning, so that a burst of one cannot crowd another out.
type signals struct{ stop, reload, upgrade chan os.Signal }

func catchSignals() signals {
	s := signals{stop: make(chan os.Signal, 2), reload: make(chan os.Signal, 1), upgrade: make(chan os.Signal, 1)}
	signal.Notify(s.stop, syscall.SIGINT, syscall.SIGTERM)
	signal.Notify(s.reload, syscall.SIGHUP)
	signal.Notify(s.upgrade, syscall.SIGUSR2)
	// Otherwise the end of whatever reads our log would be our end too.
	signal.Ignore(syscall.SIGPIPE)
	return s
}

// live serves until the process is stopped, or has been replaced and its clients have left.
func (in *instance) live() {
	if successor := in.lead(); successor != nil {
		in.linger(successor)
	}
	in.drain()
}

// An attempt is how an upgrade has turned out.
type attempt struct {
	successor *upgrade.Successor
	err       error
}

// lead serves new clients, until a signal stops it or it returns the process that has taken over.
// There are never more than two processes: an upgrade waits for the one before it to be complete.
func (in *instance) lead() *upgrade.Successor {
	predecessorGone := in.upgrader.PredecessorGone()
	var underWay <-chan attempt
	for wanted := false; ; {
		if wanted && predecessorGone == nil && underWay == nil {
			wanted, underWay = false, in.beginUpgrade()
		}
		select {
		case <-in.signals.reload:
			in.reload()
		case <-in.signals.upgrade:
			if err := in.checkUpgrade(); err != nil {
				in.log.Error("cannot upgrade in place; this process goes on", "error", err)
				continue
			}
			wanted = true
			if predecessorGone != nil {
				in.log.Info("the upgrade waits until the previous process has exited; SIGTERM to that process hurries it",
					"previous", in.upgrader.Predecessor())
			}
		case <-predecessorGone:
			predecessorGone = nil
			in.handover.EndOverlap()
			in.log.Info("the upgrade is complete: the previous process has exited", "pid", os.Getpid())
		case outcome := <-underWay:
			underWay = nil
			if in.endUpgrade(outcome) {
				in.passOn(wanted, syscall.SIGUSR2, outcome.successor)
				return outcome.successor
			}
		case sig := <-in.signals.stop:
			in.noteStop(sig)
			in.upgrader.Close()
			if underWay != nil {
				outcome := <-underWay
				in.passOn(in.endUpgrade(outcome), syscall.SIGTERM, outcome.successor)
			}
			return nil
		}
	}
}

func (in *instance) checkUpgrade() error {
	switch {
	case in.Embedded:
		return errors.New("the embedded Redis would end with this process and lose its data; restart, or use a Redis of your own with --redis")
	case os.Getpid() == 1:
		return errors.New("the container would end with this process; replace the container")
	case systemdFollowsOnlyUs():
		return errors.New("systemd would end the service with this process; set Type=notify in the unit, and restart")
	}
	return nil
}

func (in *instance) beginUpgrade() <-chan attempt {
	in.log.Info("upgrading: starting a new process", "program", os.Args[0])
	in.handover.BeginOverlap()
	done := make(chan attempt, 1)
	go func() {
		if err := in.bequeathOverrides(); err != nil {
			done <- attempt{nil, err}
			return
		}
		successor, err := in.upgrader.Upgrade()
		done <- attempt{successor, err}
	}()
	return done
}

// endUpgrade reports whether the new process has taken over.
func (in *instance) endUpgrade(outcome attempt) bool {
	if outcome.err != nil {
		in.handover.EndOverlap()
		in.inForce.Thaw()
		// The new process may have got as far as writing its id.
		in.log.Error("the upgrade failed, and the new process is gone", "error", errors.Join(outcome.err, in.pid.claim()))
		return false
	}
	in.pid.handOver()
	// systemd takes this only from the process that it follows so far.
	notifySystemd(fmt.Sprint("MAINPID=", outcome.successor.Pid), in.log)
	return true
}

// passOn gives the successor a signal that came while it was starting.
func (in *instance) passOn(came bool, sig syscall.Signal, successor *upgrade.Successor) {
	if came && successor.Pid > 0 {
		_ = syscall.Kill(successor.Pid, sig) // fails only if it has ended
	}
}

// linger serves the clients that this process has, until they leave or must be closed.
func (in *instance) linger(successor *upgrade.Successor) {
	in.log.Info("the new process has taken over; serving the clients that are left", "new", successor.Pid, "at_most", in.UpgradeTimeout)
	ctx, cancel := context.WithTimeout(context.Background(), in.UpgradeTimeout)
	defer cancel()
	vacated := make(chan struct{})
	go func() {
		in.handover.HandOver(ctx)
		close(vacated)
	}()
	for gone := successor.Gone; ; {
		select {
		case <-vacated:
			if errors.Is(ctx.Err(), context.DeadlineExceeded) {
				in.log.Info("closing the clients that are left after --upgrade-timeout")
			}
			return
		case <-in.signals.reload:
			in.reload()
		case <-in.signals.upgrade:
			in.log.Warn("this process has been replaced; send SIGUSR2 to the new one", "new", successor.Pid)
		case sig := <-in.signals.stop:
			in.noteStop(sig)
			cancel()
		case <-gone:
			// Whoever stops the service means both. And a process started afresh would not know of this one.
			in.log.Info("shutting down, as the new process has ended")
			gone = nil
			cancel()
		}
	}
}

// noteStop ends the process at once if the signal is the second.
func (in *instance) noteStop(sig os.Signal) {
	if in.stopping {
		in.log.Warn("second signal: exiting at once")
		os.Exit(exitFailure)
	}
	in.stopping = true
	in.log.Info("shutting down", "signal", sig.String())
}

// drain lets the server finish what it has received.
func (in *instance) drain() {
	// The timeout is for the whole exit, so some is kept for cutting clients off and cleaning up.
	timeout := in.ShutdownTimeout - min(in.ShutdownTimeout/5, 500*time.Millisecond)
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- in.server.Shutdown(ctx) }()
	for {
		select {
		case err := <-done:
			if errors.Is(err, context.DeadlineExceeded) {
				in.log.Warn("cut off the clients that had not finished within --shutdown-timeout")
			} else if err != nil {
				in.log.Warn("the shutdown was not clean", "error", err)
			}
			return
		case sig := <-in.signals.stop:
			in.noteStop(sig)
		}
	}
}
