package cli

import (
	"log/slog"
	"os"
	"runtime/debug"
	"sync"
)

// logOutput is standard error, or a file that can be opened again after a rotation.
type logOutput struct {
	path string // empty for standard error

	mu   sync.Mutex // guards file
	file *os.File
}

func openLog(path string, level slog.Leveler) (*slog.Logger, *logOutput, error) {
	out := &logOutput{path: path, file: os.Stderr}
	return slog.New(slog.NewTextHandler(out, &slog.HandlerOptions{Level: level})), out, out.reopen()
}

func (o *logOutput) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.file.Write(p)
}

// reopen keeps the present file if it fails.
func (o *logOutput) reopen() error {
	if o.path == "" {
		return nil
	}
	file, err := os.OpenFile(o.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
	if err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.file != os.Stderr {
		o.file.Close()
	}
	o.file = file
	// A daemon's standard error leads nowhere.
	return debug.SetCrashOutput(file, debug.CrashOptions{})
}
