package process

import (
	"math"
	"math/bits"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/native"
)

// shortestBaseline keeps the error of the counter's rate to a few parts in a million.
const shortestBaseline = 20 * time.Millisecond

// A calibration is one moment on both the time-stamp counter and CLOCK_MONOTONIC.
type calibration struct{ ticks, nanoseconds uint64 }

func now(clock int32) uint64 {
	var ts unix.Timespec
	_ = unix.ClockGettime(clock, &ts)
	return uint64(ts.Nano())
}

// startCalibration keeps the reading that was disturbed least.
func startCalibration() (c calibration) {
	best := uint64(math.MaxUint64)
	for range 16 {
		before := amd64.TSC()
		nanoseconds := now(unix.CLOCK_MONOTONIC)
		if took := amd64.TSC() - before; took < best {
			best, c = took, calibration{before + took/2, nanoseconds}
		}
	}
	return c
}

// finish measures the counter's rate since c.
func (c calibration) finish() native.Clock {
	time.Sleep(shortestBaseline - time.Duration(now(unix.CLOCK_MONOTONIC)-c.nanoseconds))
	end := startCalibration()
	if end.ticks <= c.ticks { // the machine has slept, which resets the counter
		return startCalibration().finish()
	}
	high, low := bits.Mul64(end.nanoseconds-c.nanoseconds, 1<<32)
	scale, _ := bits.Div64(high%(end.ticks-c.ticks), low, end.ticks-c.ticks)
	// The origin is a little early, for processors whose counters lag.
	lead := min(uint64(time.Millisecond)<<32/max(scale, 1), end.ticks)
	return native.Clock{
		Ticks: end.ticks - lead, Nanoseconds: end.nanoseconds - lead*scale>>32, Scale: scale,
		Epoch: now(unix.CLOCK_REALTIME) - now(unix.CLOCK_MONOTONIC),
	}
}
