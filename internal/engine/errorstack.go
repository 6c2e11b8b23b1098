package engine

import "sync/atomic"

// An ErrorStack keeps errors until they are asked for. It is safe for concurrent use.
type ErrorStack struct{ top atomic.Pointer[stackedError] }

type stackedError struct {
	err   error
	below *stackedError
}

// Empty reports whether the stack has no error.
func (s *ErrorStack) Empty() bool { return s.top.Load() == nil }

// Push adds an error.
func (s *ErrorStack) Push(err error) {
	for top := (&stackedError{err: err}); ; {
		if top.below = s.top.Load(); s.top.CompareAndSwap(top.below, top) {
			return
		}
	}
}

// Pop removes the latest error and returns it, or nil if there is none.
func (s *ErrorStack) Pop() error {
	for top := s.top.Load(); top != nil; top = s.top.Load() {
		if s.top.CompareAndSwap(top, top.below) {
			return top.err
		}
	}
	return nil
}
