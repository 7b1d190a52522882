package tracefile

import (
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/frames"
)

// drops decides which frames tell of drops. A drop happens behind a full buffer of older
// frames, so it is told by the first frame that is younger than the look that found it.
type drops struct {
	// seen is the count at the last look, due the count that a frame may tell, and told what frames have.
	seen, due, told uint64
	looks           []look
}

type look struct {
	time  int64
	count uint64
}

func (d *drops) look(b *frames.Buffer) {
	var count uint64
	for n := range b.Sources() {
		count += b.Count(n, frames.Drops)
	}
	if count <= d.seen {
		return
	}
	// While no frame comes, as when one is too large for the buffer, the list must not grow.
	const limit = 1024
	d.seen, d.looks = count, append(d.looks[:min(len(d.looks), limit)], look{monotonic(), count})
}

// untold is the number of drops that a frame of that time should tell of.
func (d *drops) untold(time int64) uint64 {
	for len(d.looks) > 0 && d.looks[0].time <= time {
		d.due, d.looks = d.looks[0].count, d.looks[1:]
	}
	return d.due - d.told
}

func monotonic() int64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // this clock always exists
	return now.Nano()
}
