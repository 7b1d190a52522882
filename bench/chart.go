package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// A chart has a group of bars for each row, one for each series, on a logarithmic scale from 1.
type chart struct {
	series []string
	groups []measured
	// marks are single values that are drawn across all groups.
	marks []measured
}

type measured struct {
	name   string
	values []float64
}

const (
	chartWidth, chartLeft, chartRight, chartTop = 760, 90, 50, 76
	barHeight, groupGap                         = 14, 12
)

// The colours can be told apart with any common colour blindness.
var barColours = [...]string{"#0072b2", "#e69f00", "#999999"}

func (c *chart) svg(title string) string {
	decades := 1.0
	for _, g := range c.groups {
		decades = max(decades, math.Ceil(math.Log10(slices.Max(g.values))))
	}
	x := func(value float64) int {
		return chartLeft + int(max(math.Log10(value), 0)/decades*(chartWidth-chartLeft-chartRight))
	}
	groupHeight := len(c.series)*barHeight + groupGap
	bottom := chartTop + len(c.groups)*groupHeight

	var out strings.Builder
	element := func(format string, args ...any) { fmt.Fprintf(&out, format+"\n", args...) }
	text := func(x, y int, anchor, words string) {
		element(`<text x="%d" y="%d" text-anchor="%s">%s</text>`, x, y, anchor, words)
	}
	bar := func(x, y, width, series int) {
		element(`<rect x="%d" y="%d" width="%d" height="%d" fill="%s"/>`, x, y, width, barHeight-2, barColours[series])
	}
	rule := func(value float64, style string) {
		element(`<path d="M%d %dV%d" %s/>`, x(value), chartTop-groupGap/2, bottom, style)
	}

	element(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">`, chartWidth, bottom+28)
	element(`<title>%s</title><rect width="100%%" height="100%%" fill="white"/>`, title)
	text(chartLeft, 18, "start", title)
	for i, name := range c.series {
		bar(chartLeft+110*i, 28, barHeight, i)
		text(chartLeft+110*i+barHeight+4, 38, "start", name)
	}
	for decade := range int(decades) + 1 {
		rule(math.Pow10(decade), `stroke="#ddd"`)
		label, _, _ := strings.Cut(figure(math.Pow10(decade)), ".")
		text(x(math.Pow10(decade)), bottom+16, "middle", label)
	}
	for _, mark := range c.marks {
		rule(mark.values[0], `stroke="#555" stroke-dasharray="2 3"`)
		text(x(mark.values[0]), chartTop-groupGap, "middle", mark.name)
	}
	for n, g := range c.groups {
		y := chartTop + n*groupHeight
		text(chartLeft-8, y+groupHeight/2-2, "end", g.name)
		for i, value := range g.values {
			bar(chartLeft, y+i*barHeight, x(value)-chartLeft, i)
			text(x(value)+4, y+i*barHeight+10, "start", figure(value))
		}
	}
	element("</svg>")
	return out.String()
}
