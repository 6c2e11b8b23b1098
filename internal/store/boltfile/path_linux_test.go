package boltfile

import "testing"

// The numbers are those of statfs(2).
func TestNetworkKinds(t *testing.T) {
	const ext4, tmpfs, overlay, btrfs, xfs = 0xef53, 0x01021994, 0x794c7630, 0x9123683e, 0x58465342
	for magic, want := range map[uint32]string{
		0x6969: "NFS", 0x517b: "SMB", 0xfe534d42: "SMB", 0xff534d42: "SMB", 0x01021997: "9P",
		ext4: "", tmpfs: "", overlay: "", btrfs: "", xfs: "",
	} {
		if got := networkKind(magic); got != want {
			t.Errorf("the file system %#x is %q, want %q", magic, got, want)
		}
	}
}
