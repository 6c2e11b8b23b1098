//go:build !amd64

package journal

func prefetch(*byte) {}
