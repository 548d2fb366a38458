"""Whether other users can write to a file or a folder. A stored program is executable code."""

import contextlib
import os
import stat

_ROOT = 0


def only_user_can_write(status: os.stat_result) -> bool:
    """Whether nobody but the current user and root can change the file that has this status."""
    if not hasattr(os, "geteuid"):  # Windows has access lists, which a status does not show.
        return True
    if status.st_uid not in (os.geteuid(), _ROOT) or status.st_mode & stat.S_IWOTH:
        return False
    return not status.st_mode & stat.S_IWGRP or _is_personal_group(status.st_gid)


def _is_personal_group(group_id: int) -> bool:
    """Many systems give each user a group with no other member, and let it write by default."""
    import grp
    import pwd

    with contextlib.suppress(KeyError):
        group, user = grp.getgrgid(group_id), pwd.getpwuid(os.geteuid())
        return user.pw_uid != _ROOT and group.gr_name == user.pw_name and not group.gr_mem
    return False
