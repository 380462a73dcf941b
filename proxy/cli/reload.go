package cli

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"

	"github.com/nearcache/nearcache/proxy/internal/settings"
)

// overridesVariable takes what NEARCACHE CONFIG SET has changed to the process that an upgrade starts.
// Both must agree on its name and its form, whatever their versions.
const overridesVariable = "_NEARCACHE_OVERRIDES"

func (in *instance) reload() {
	if err := in.logOutput.reopen(); err != nil {
		in.log.Warn("cannot reopen --log-file; keeping the previous one", "error", err)
	}
	for _, file := range in.files {
		file.Reload()
	}
	if in.ConfigFile != "" {
		if err := in.reloadConfig(); err != nil {
			in.log.Error("cannot use the changed --config; keeping every setting as it was", "error", err)
		}
	}
	in.log.Info("reloaded the log, password and TLS files")
}

// reloadConfig applies only the lines that have changed, so that the SIGHUP that rotates a log does not
// undo a NEARCACHE CONFIG SET.
func (in *instance) reloadConfig() error {
	fresh, err := parse(os.Args[1:], readEnvironment())
	if err != nil {
		return err
	}
	var changed []settings.Pair
	var waiting []string
	for _, setting := range fresh.All() {
		name := setting.Name
		switch {
		case !setting.Is(settings.Changes):
			if !slices.Equal(fresh.sources[name].texts, in.sources[name].texts) {
				waiting = append(waiting, name)
			}
		case setting.String() != in.lastRead.Find(name).String():
			changed = append(changed, settings.Pair{Name: name, Text: setting.String()})
		}
	}
	if err := in.inForce.Reload(changed, in.log.With("by", "SIGHUP")); err != nil {
		return err
	}
	in.lastRead = &fresh.Snapshot
	if waiting != nil {
		in.log.Warn("these settings in --config need a restart, or an upgrade in place", "names", waiting)
	}
	for _, warning := range fresh.warnings {
		if !slices.Contains(in.warnings, warning) {
			in.log.Warn(warning)
		}
	}
	return nil
}

// bequeathOverrides comes before a successor is started.
func (in *instance) bequeathOverrides() error {
	encoded, err := json.Marshal(in.inForce.Freeze())
	if err != nil {
		return err
	}
	return os.Setenv(overridesVariable, string(encoded))
}

func (in *instance) inheritOverrides() error {
	encoded := os.Getenv(overridesVariable)
	if encoded == "" || in.upgrader.Predecessor() == 0 {
		return nil
	}
	var overrides []settings.Pair
	err := json.Unmarshal([]byte(encoded), &overrides)
	if err == nil {
		err = in.inForce.Set(overrides, in.log.With("by", "the previous process"))
	}
	if err != nil {
		return fmt.Errorf("what NEARCACHE CONFIG SET has changed does not fit the new process: %w", err)
	}
	return nil
}
