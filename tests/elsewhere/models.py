import uuid

from django.contrib.auth.base_user import AbstractBaseUser
from django.db import models


class Member(AbstractBaseUser):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    address = models.EmailField(unique=True)

    USERNAME_FIELD = EMAIL_FIELD = "address"
    is_staff = True

    def has_perm(self, perm, obj=None):
        return True

    def has_module_perms(self, app_label):
        return True
