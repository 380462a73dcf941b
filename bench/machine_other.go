//go:build !linux

package main

import (
	"errors"
	"time"
)

// hasAccounting says whether the CPU time and resident memory of another process can be read.
const hasAccounting = false

func cpuTime(int) (time.Duration, error) { return 0, errors.ErrUnsupported }

func separateCores() []int { return nil }

// alarm is as exact as time.Sleep here. The results show what the relay made of it.
type alarm struct{}

func newAlarm() (*alarm, error) { return &alarm{}, nil }

func (*alarm) sleepUntil(due time.Time) error {
	time.Sleep(time.Until(due))
	return nil
}

func (*alarm) close() {}
