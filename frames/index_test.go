package frames

import (
	"fmt"
	"testing"
)

func BenchmarkIndex(b *testing.B) {
	const frames = 1 << 20
	for _, count := range []int{1, 2, 16} {
		buffer := startRun(b, 40*frames, count, wordShape)
		var writers []Writer
		for n := range count {
			writers = append(writers, buffer.NewWriter(n, n))
		}
		for n := range uint64(frames) {
			record(writers[n*GroupHash>>32%uint64(count)], 0, n)
		}
		b.Run(fmt.Sprint(count, " writers"), func(b *testing.B) {
			for b.Loop() {
				buffer.Index()
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N)/frames, "ns/frame")
		})
	}
}
