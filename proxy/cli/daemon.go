package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
)

// Go cannot fork, so --daemonize runs the program again in a new session. The child writes to a pipe
// either its ready line and readyMark, or its error, and the parent hands that on and returns.

const (
	childVariable = "_NEARCACHE_DAEMON"
	parentPipeFD  = 3
	readyMark     = "\x00"
)

func daemonize(s *setup) error {
	program, err := os.Executable()
	if err != nil {
		return fmt.Errorf("--daemonize: cannot find this program: %w", err)
	}
	r, w, err := os.Pipe()
	if err != nil {
		return fmt.Errorf("--daemonize: %w", err)
	}
	defer r.Close()
	child := exec.Command(program, os.Args[1:]...)
	child.Args[0] = os.Args[0] // an upgrade runs this, which may be a link that has been repointed by then
	child.Env = append(os.Environ(), childVariable+"=1")
	child.ExtraFiles = []*os.File{w}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	err = child.Start()
	w.Close()
	if err != nil {
		return fmt.Errorf("--daemonize: %w", err)
	}
	report, err := io.ReadAll(r)
	if err != nil {
		return fmt.Errorf("--daemonize: %w", err)
	}

	if line, ready := strings.CutSuffix(string(report), readyMark); ready {
		fmt.Fprint(os.Stderr, line)
		if s.LogFile == "" {
			fmt.Fprintln(os.Stderr, errorPrefix+"the log is discarded; keep it with --log-file")
		}
		return nil
	}
	err = child.Wait()
	if len(report) == 0 {
		return errors.Join(errors.New("--daemonize: the background process ended before it served"), err)
	}
	err = errors.New(strings.TrimSpace(strings.ReplaceAll("\n"+string(report), "\n"+errorPrefix, "\n")))
	if child.ProcessState.ExitCode() == exitUsage {
		return usageError{err}
	}
	return err
}

// takeParentPipe returns the pipe to the waiting parent, or nil if this process has none.
func takeParentPipe() *os.File {
	if os.Getenv(childVariable) == "" {
		return nil
	}
	_ = os.Unsetenv(childVariable) // the process that an upgrade starts has no such pipe
	// An embedded Redis that inherited the pipe would keep the parent waiting.
	syscall.CloseOnExec(parentPipeFD)
	return os.NewFile(parentPipeFD, "parent")
}

func releaseParent(parent *os.File) {
	fmt.Fprint(parent, readyMark)
	parent.Close()
}
